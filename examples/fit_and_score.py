"""Fit a gesture decoder and score it: python examples/fit_and_score.py [DATASET [ROOT]]"""

import sys

import myofuse

recordings = myofuse.load_dataset(*sys.argv[1:] or ["simulated_gestures"], subjects=[1])
train = [each for each in recordings if each.split == "train"]
test = [each for each in recordings if each.split == "test"]

decoder = myofuse.fit(train, "gesture")
scores = myofuse.evaluate(decoder, test)
print(f"{test[0].dataset}: accuracy {scores['accuracy']:.3f} on {scores['windows']} windows")

decoder.save("gesture.ckpt")
print(myofuse.Decoder.load("gesture.ckpt").predict(test[0])[["time", "predicted"]].head())
