name: wandb
online: false # nothing leaves the machine unless this is true, or the run folder is given to `wandb sync`
project: myofuse
entity: null
group: null
