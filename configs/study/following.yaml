title: Following the wearer
description: The recommended decoder as it was fitted, and following each test session without labels.
data: myo_shift
settings: experiment=gesture
methods:
  fixed: follow=false
  following: follow=true
