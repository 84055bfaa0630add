from .datamodule import AudioData as AudioData
from .module import Batch as Batch
from .module import DelayModule as DelayModule
from .recipe import Recipe as Recipe
from .recipe import load_recipe as load_recipe
