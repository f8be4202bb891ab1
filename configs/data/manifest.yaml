# Your own recordings, listed in <root>/recordings.csv. See docs/your-own-data.md.
name: manifest
options:
  emg_is_envelope: false # the sensors already rectify and smooth, so the EMG is not band-passed
  fingers: null # {index: [base, knuckle, phalanx end], ...}; default: markers named <finger>_cmc, _mcp, _pip
  shortest_stretch_s: 0.3 # labelled segments of a long recording that are too short for a window are left out
  encoding: null # of text files that are not Unicode, such as cp1251; default: detected, with a warning
  decimal: null # '.' or ',' for signal files whose numbers could be read both ways
