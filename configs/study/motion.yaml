title: Motion decoders
description: The recommended decoder beside ridge regression, extra trees, the least-squares SVM and the cascade.
data: ninapro_db1
methods:
  ridge: experiment=ridge
  extra_trees: experiment=extra_trees
  svr_fusion: experiment=svr_fusion
  cascade_compact: experiment=cascade_compact
  motion: experiment=motion
