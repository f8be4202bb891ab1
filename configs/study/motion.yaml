title: Motion decoders
description: The recommended decoder beside the least-squares SVM and the cascade.
data: ninapro_db1
methods:
  svr_fusion: experiment=svr_fusion
  cascade_compact: experiment=cascade_compact
  motion: experiment=motion
