from .delay import DelayHead as DelayHead
from .direction import DirectionHead as DirectionHead
from .extremes import ExtremesHead as ExtremesHead
from .layout import fit_layout as fit_layout
from .position import PositionHead as PositionHead
from .tracker import Tracker as Tracker
