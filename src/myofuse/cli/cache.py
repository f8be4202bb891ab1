"""`myofuse cache`"""

import argparse
from collections.abc import Sequence


def main(arguments: Sequence[str]) -> None:
    parser = argparse.ArgumentParser("myofuse cache", description="Show or clear the feature cache.")
    parser.add_argument("--clear", action="store_true", help="delete every entry; running jobs are not harmed")
    parser.add_argument("--dir", help="default: $MYOFUSE_CACHE, or ~/.cache/myofuse")
    options = parser.parse_args(arguments)

    from myofuse.data.cache import FeatureCache

    cache = FeatureCache(options.dir)
    if options.clear:
        cache.trim(max_bytes=0)
    sizes = [size for _, size in cache.entries()]
    print(f"{cache.folder}: {len(sizes)} entries, {sum(sizes) / 1e6:.1f} MB")
