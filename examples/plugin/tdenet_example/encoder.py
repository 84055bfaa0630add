"""An encoder for StereoCRW."""

from torch import Tensor, nn

from tdenet import Settings
from tdenet.estimators.encoders import WindowEncoder


class FilterBank(WindowEncoder, kind="filter-bank"):
    """Learned filters of 4 ms, read every millisecond."""

    class Options(Settings):
        filters: int = 16

    def __init__(self, **options: object) -> None:
        super().__init__(**options)
        self.filters = nn.Conv1d(1, self.options.filters, 64, stride=16, bias=False)

    def embed(self, windows: Tensor) -> Tensor:
        return self.filters(windows[:, None]).flatten(1)
