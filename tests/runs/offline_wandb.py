"""Reading back what Weights & Biases would upload."""

import json


def offline_records(folder):
    """The records of the latest offline run, by kind."""
    import wandb
    from wandb.proto.wandb_internal_pb2 import Record

    wandb.teardown()  # its service writes the end of the file only after `finish` has returned
    content = sorted(folder.glob("wandb/offline-run-*/*.wandb"))[-1].read_bytes()
    records, position, pending = {}, 7, b""
    while position + 7 <= len(content):  # LevelDB's log format: 7-byte headers within 32 KiB blocks
        if (left := -position % 32768) < 7:
            position += left
        length, kind = int.from_bytes(content[position + 4 : position + 6], "little"), content[position + 6]
        pending += content[position + 7 : position + 7 + length]
        position += 7 + length
        if kind in (1, 4):
            record, pending = Record.FromString(pending), b""
            name = record.WhichOneof("record_type")
            records.setdefault(name, []).append(getattr(record, name))
    return records


def values(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}
