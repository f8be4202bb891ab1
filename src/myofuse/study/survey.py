"""What a dataset holds, as far as planning a study needs to know."""

from collections import defaultdict
from dataclasses import dataclass, field

from myofuse.config.plain import Config
from myofuse.config.run import DataSettings
from myofuse.core.notices import gathered
from myofuse.core.recording import natural_order
from myofuse.data.loading import read_recordings
from myofuse.data.provenance import data_hashes


@dataclass
class Person:
    repetitions: set[object] = field(default_factory=set)
    sessions: set[str] = field(default_factory=set)
    splits: set[str | None] = field(default_factory=set)
    channels: dict[str, int] = field(default_factory=dict)  # by modality


@dataclass(frozen=True)
class Survey:
    people: dict[str, Person]
    hashes: dict[str, str]

    def scored_people(self) -> list[str]:
        """Everyone but those whom the dataset keeps for training alone."""
        scored = [name for name, person in self.people.items() if person.splits != {"train"}]
        return scored or list(self.people)


def survey(data: DataSettings | Config) -> Survey:
    """Read the recordings once, one at a time."""
    people: dict[str, Person] = defaultdict(Person)
    hashes: dict[str, str] = {}
    with gathered():
        for recording in read_recordings(DataSettings.of(data)):
            person = people[recording.subject]
            person.repetitions.add(recording.name if recording.repetition is None else recording.repetition)
            person.sessions.add(recording.session)
            person.splits.add(recording.split)
            person.channels |= {name: stream.samples.shape[1] for name, stream in recording.streams.items()}
            hashes |= data_hashes([recording])
    return Survey({name: people[name] for name in sorted(people, key=natural_order)}, hashes)
