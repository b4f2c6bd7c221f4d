"""The gateway's side: the daemon that reads the PCC voltage and steers the inverters."""
