# Fit on pushes 1-3 of every trial, score every frame of the later pushes.
name: gastrocnemius
step_s: 0
crop: [50, 295, 560, 560] # leaves out the scanner's interface, whose clock would leak time
