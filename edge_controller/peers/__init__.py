"""What sites and coordinators say to each other. No I/O."""
