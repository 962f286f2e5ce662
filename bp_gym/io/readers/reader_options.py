"""The options that say how to read a source."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass

from bp_gym import limits
from bp_gym.errors import BpGymError, check_choice, check_number

type Link = tuple[Hashable, Hashable]

NO_RATES = "none"  # the value of `rates` and `reverse_rates` that ignores those of the source

_FORMAT_OPTIONS = ("columns", "header", "comments", "delimiter", "layout", "sentinel", "counts", "member", "encoding")


@dataclass(frozen=True, kw_only=True)
class ReaderOptions:
    """The keywords of `load_network` and `load_flows`, which document them."""

    reads_demands: bool = False  # whether the caller is `load_flows`
    radio_range: float | None = None
    coordinates: str | None = None
    rates: str | float | Mapping[Link, float] | None = None
    reverse_rates: str | None = None
    rate_scale: float | None = None
    mean_rate: float | None = None
    quality: str | bool | None = None
    loss_column: str | None = None
    wired: bool | None = None
    two_way: bool | None = None
    layout: str | None = None
    sentinel: float | None = None
    counts: bool | None = None
    member: str | int | None = None
    columns: str | Sequence[str] | None = None
    header: bool | None = None
    comments: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.layout is not None:
            layouts = ("rows", "matrix") if self.reads_demands else ("links", "matrix", "edge-index")
            check_choice("layout", self.layout, layouts)
        if self.decimal is not None:
            check_choice("decimal mark", self.decimal, (".", ","))
        if self.sentinel is not None:
            check_number("sentinel", self.sentinel, -float("inf"))
        for name in ("counts", "wired", "two_way", "header", "comments"):
            if getattr(self, name) not in (None, True, False):
                raise BpGymError(f"{name} must be True or False, not {getattr(self, name)!r:.40}.")
        for name in ("reverse_rates", "loss_column", "delimiter", "encoding"):
            if not isinstance(getattr(self, name), str | None):
                raise BpGymError(f"{name} must be a string, not {getattr(self, name)!r:.40}.")
        if not isinstance(self.quality, str | bool | None):
            raise BpGymError(f"quality must name a column of delivery ratios, or be True, not {self.quality!r:.40}.")
        if self.quality is not None and self.loss_column is not None:
            raise BpGymError("Pass only one of quality= and loss_column=.")
        if self.rate_scale is not None and self.mean_rate is not None:
            raise BpGymError("Pass only one of rate_scale= and mean_rate=.")
        if self.rate_scale is not None:
            check_number("rate_scale", self.rate_scale, 1e-30, 1e30)
        if self.mean_rate is not None:
            check_number("mean_rate", self.mean_rate, limits.LEAST_MEAN_RATE, limits.RATE)

    @property
    def expects_positions(self) -> bool:
        return self.radio_range is not None

    @property
    def rate_column(self) -> str | None:
        """The column or attribute that `rates` names."""
        return self.rates if isinstance(self.rates, str) and self.rates != NO_RATES else None

    @property
    def rescales_rates(self) -> bool:
        return self.rate_scale is not None or self.mean_rate is not None

    @property
    def column_names(self) -> list[str]:
        """`columns` as a list, which is empty if the option is not set."""
        if isinstance(self.columns, str):
            return [name.strip() for name in self.columns.split(",")]
        return [] if self.columns is None else list(map(str, self.columns))

    @property
    def allows_matrix(self) -> bool:
        return self.layout == "matrix" or not (self.layout or self.column_names or self.expects_positions)

    def describe_inapplicable(self, applicable: Collection[str]) -> list[str]:
        """Return a sentence for each format-specific option that is set and is not in `applicable`."""
        return [
            f"{name}= does not apply to this source. Remove it."
            for name in _FORMAT_OPTIONS
            if getattr(self, name) is not None and name not in applicable
        ]
