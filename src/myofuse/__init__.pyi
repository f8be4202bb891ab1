# The public names. Type checkers read this file, and `export_lazily` imports each on its first use.
from .data.cache import FeatureCache as FeatureCache
from .data.datamodule import RecordingDataModule as RecordingDataModule
from .data.loading import load_dataset as load_dataset
from .decoder.decoder import Decoder as Decoder
from .decoder.export import export as export
from .decoder.following.base import Belief as Belief
from .decoder.live import LiveDecoder as LiveDecoder
from .decoder.readout import Rows as Rows
from .errors import MyofuseError as MyofuseError
from .evaluation.scoring import evaluate as evaluate
from .io import read as read
from .models.base import NETWORKS as NETWORKS
from .models.base import Network as Network
from .models.base import Parts as Parts
from .models.base import Problem as Problem
from .recording import Recording as Recording
from .recording import Stream as Stream
from .settings.recipe import FitSettings as FitSettings
from .settings.recipe import InputSettings as InputSettings
from .settings.recipe import ModelSettings as ModelSettings
from .settings.recipe import Recipe as Recipe
from .settings.run import Postprocessing as Postprocessing
from .settings.run import TransferSettings as TransferSettings
from .training.adapting import adapt as adapt
from .training.estimator import GestureClassifier as GestureClassifier
from .training.fitting import fit as fit
from .training.freezing import Freeze as Freeze
from .training.modules import ClassificationModule as ClassificationModule
from .training.modules import RegressionModule as RegressionModule
from .training.recorded_run import write_run as write_run

__version__: str
