"""Train a pretrained cascade's first stage on a new, simulated person, under your own Trainer."""

import lightning
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

import myofuse

recordings = myofuse.load_dataset("simulated_hand", subjects=[106], cycles=2)
pretrained = myofuse.Decoder.load("simulated_hand")
data = myofuse.RecordingDataModule(recordings, pretrained, fit={"validation_share": 0.5})
module = myofuse.RegressionModule(data.decoder)

best = ModelCheckpoint(monitor="val_loss")
trainer = lightning.Trainer(
    max_epochs=2,
    callbacks=[myofuse.Freeze("upsampling"), best],
    logger=CSVLogger("runs", "freeze_cascade"),
    log_every_n_steps=10,
)
trainer.fit(module, data)
trainer.test(module, data, ckpt_path="best")

adapted = myofuse.Decoder.load(best.best_model_path)
before, after = (myofuse.evaluate(each, data.partition.test)["r"] for each in (pretrained, adapted))
print(f"simulated person 106: r {after:.3f}, from {before:.3f}")
