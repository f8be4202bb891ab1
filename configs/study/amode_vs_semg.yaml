title: A-mode against sEMG
description: Three classifiers on A-mode echoes, LDA on seven single sEMG channels, and two fusions.
data: simulated_amode
settings: experiment=amode_gesture data.split=repetitions data.folds=3
repeats: 5
scores: [error, false_activations]
post_hoc: tukey
methods:
  amode_lda: model.network.name=lda
  amode_svm: model.network.name=svm
  amode_mlp: model.network.name=mlp
  emg_M1: data.modalities=[emg] model.inputs.emg.stages.derivation.channel=M1
  emg_M2: data.modalities=[emg] model.inputs.emg.stages.derivation.channel=M2
  emg_M3: data.modalities=[emg] model.inputs.emg.stages.derivation.channel=M3
  emg_M4: data.modalities=[emg] model.inputs.emg.stages.derivation.channel=M4
  emg_MA: data.modalities=[emg] model.inputs.emg.stages.derivation.channel=MA
  emg_B1: data.modalities=[emg] model.inputs.emg.stages.derivation.channel=B1
  emg_B2: data.modalities=[emg] model.inputs.emg.stages.derivation.channel=B2
  joined: data.modalities=[amode,emg]
  rest_gate: data.modalities=[amode,emg] model.network.name=rest_gate
