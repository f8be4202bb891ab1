"""All the feeds of a session, as one set of streams."""

from collections.abc import Sequence

from myofuse.core.errors import MyofuseError
from myofuse.live.chunks import SideBySide
from myofuse.live.feed import Feed
from myofuse.live.sources.base import Chunks


class Rig:
    """Made anew whenever a feed's description changes. `likes` describes its streams, by modality."""

    def __init__(self, feeds: Sequence[Feed]) -> None:
        self.is_complete = all(feed.likes for feed in feeds)
        self._givers: dict[str, list[Feed]] = {}
        for feed in feeds:
            for name in feed.likes:
                self._givers.setdefault(name, []).append(feed)
        self._joints: dict[str, SideBySide] = {}
        self.problem = ""  # why some sources cannot be joined; their modality is then left out
        for name, givers in list(self._givers.items()):
            try:
                if len(givers) > 1:
                    self._joints[name] = SideBySide(
                        [each.source.name for each in givers], [each.likes[name] for each in givers]
                    )
            except MyofuseError as error:
                self.problem = str(error)
                del self._givers[name]
        self.likes = {
            name: self._joints[name].like if name in self._joints else givers[0].likes[name]
            for name, givers in self._givers.items()
        }

    def feeds_of(self, modalities: Sequence[str]) -> list[Feed]:
        return [feed for name in modalities for feed in self._givers.get(name, ())]

    def merged(self, feed: Feed, chunks: Chunks) -> Chunks:
        if not (self._joints or self.problem):
            return chunks
        merged = {
            name: self._joints[name].add(self._givers[name].index(feed), each) if name in self._joints else each
            for name, each in chunks.items()
            if name in self._givers
        }
        return {name: each for name, each in merged.items() if each}
