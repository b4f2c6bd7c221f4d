"""The two benches: `memory` on simulated time, and `live` on real processes and sockets."""
