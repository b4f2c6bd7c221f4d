"""What every part of a cycle shares: the process image, the ports and the alarms."""
