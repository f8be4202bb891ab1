title: Joint angle and torque
description: A least-squares SVM on sEMG, on ultrasound, and on both, leaving out one trial at a time.
data: tibialis
settings: experiment=svr_fusion data.split=repetitions
pool: true
methods:
  emg: data.modalities=[emg]
  ultrasound: data.modalities=[ultrasound]
  both: data.modalities=[emg,ultrasound]
