name: tensorboard
group: null
