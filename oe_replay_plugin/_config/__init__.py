"""The TOML config: its keys (`schema`), its reader (`reading`) and channel look-up (`channels`)."""

from .channels import channel_index
from .reading import load_config, override, parse_config
from .schema import Config

__all__ = ["Config", "channel_index", "load_config", "override", "parse_config"]
