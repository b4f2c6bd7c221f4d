"""`hil-rig accept`: named cases on the live bench, judged from the plant's side alone."""
