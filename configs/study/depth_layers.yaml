title: Depth layers
description: Each tenth of the A-mode echo alone, from layer 1 at the skin.
data: simulated_amode
settings: experiment=amode_gesture data.split=repetitions data.folds=3
scores: [error]
post_hoc: tukey
separability: # groups of gestures, by patterns of their names
  wrist: ["wrist*"]
  finger: ["finger*"]
  all: ["*"]
methods:
  layer_1: model.inputs.amode.features.layer=1
  layer_2: model.inputs.amode.features.layer=2
  layer_3: model.inputs.amode.features.layer=3
  layer_4: model.inputs.amode.features.layer=4
  layer_5: model.inputs.amode.features.layer=5
  layer_6: model.inputs.amode.features.layer=6
  layer_7: model.inputs.amode.features.layer=7
  layer_8: model.inputs.amode.features.layer=8
  layer_9: model.inputs.amode.features.layer=9
  layer_10: model.inputs.amode.features.layer=10
