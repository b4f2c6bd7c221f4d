"""The five papers' cases, run with the daemon's own law classes on a nonlinear power flow."""
