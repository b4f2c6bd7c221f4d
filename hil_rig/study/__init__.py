"""Studies on the memory bench: which law to run, and how much solar it can hold."""
