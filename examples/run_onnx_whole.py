"""Decode raw sEMG, (time, channels), with a whole decoder: python run_onnx_whole.py model.onnx samples.npy"""

import json
import sys

import numpy as np
import onnxruntime

session, samples = onnxruntime.InferenceSession(sys.argv[1]), np.load(sys.argv[2]).astype(np.float32)
about = json.loads(session.get_modelmeta().custom_metadata_map["myofuse"])
names, state = [each.name for each in session.get_outputs()[1:-1]], np.zeros(about["state_size"])
for start in range(0, len(samples), 50):  # as they would come from an amplifier; any number will do
    places, *parts, state = session.run(None, {"samples": samples[start : start + 50], "state": state})
    for place, *row in zip(places.tolist(), *(each.tolist() for each in parts), strict=True):
        print(json.dumps({"time": (start + place) / about["rate_hz"], **dict(zip(names, row, strict=True))}))
