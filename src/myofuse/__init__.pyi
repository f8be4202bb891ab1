# The public names. Type checkers read this file, and `export_lazily` imports each on its first use.
from .config.recipe import FitSettings as FitSettings
from .config.recipe import InputSettings as InputSettings
from .config.recipe import ModelSettings as ModelSettings
from .config.recipe import Recipe as Recipe
from .config.run import Postprocessing as Postprocessing
from .config.run import TransferSettings as TransferSettings
from .core.errors import MyofuseError as MyofuseError
from .core.plugins import add_config_dir as add_config_dir
from .core.plugins import add_plugin as add_plugin
from .core.recording import Recording as Recording
from .core.recording import Stream as Stream
from .data.cache import FeatureCache as FeatureCache
from .data.datamodule import RecordingDataModule as RecordingDataModule
from .data.loading import load_dataset as load_dataset
from .evaluation.scoring import evaluate as evaluate
from .exporting.onnx import export as export
from .inference.adapters import Belief as Belief
from .inference.decoder import Decoder as Decoder
from .inference.readout import Rows as Rows
from .inference.streaming import LiveDecoder as LiveDecoder
from .io import READERS as READERS
from .io import read as read
from .models.base import NETWORKS as NETWORKS
from .models.base import Network as Network
from .models.base import Parts as Parts
from .models.base import Problem as Problem
from .runs.recorded_run import write_run as write_run
from .training.adapting import adapt as adapt
from .training.estimator import GestureClassifier as GestureClassifier
from .training.fitting import fit as fit
from .training.freezing import Freeze as Freeze
from .training.modules import ClassificationModule as ClassificationModule
from .training.modules import RegressionModule as RegressionModule

__version__: str
