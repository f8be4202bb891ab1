# For pretraining without labels: the sEMG of several rigs as that of one. See docs/raw-signal.md.
name: mixed
window_s: 0.25
step_s: 0.05
highpass_hz: 20 # for the rigs that its checkpoints will meet; each source has been through its own
options:
  sources: null # datasets by name, and manifests or corpora by folder, such as [3dc, myo, corpora/mine]
  rate_hz: null # default: the lowest of them
  channels: null # default: the fewest
