"""From the config's channel names and numbers to rows of a buffer."""

from collections.abc import Sequence

from oe_replay_plugin._errors import ReplayError, suggestion


def channel_index(channel: int | str, names: Sequence[str], key: str) -> int:
    """The row, from 0, of a channel given by name or by its place from 1.

    `names` has one entry a row, empty where the name is unknown; `key` is for the message.
    """
    if isinstance(channel, int) or channel.isdecimal():
        if not 1 <= int(channel) <= len(names):
            raise ReplayError(
                f"{key} names channel {channel}, but the stream has channels 1 to {len(names)}."
            )
        return int(channel) - 1
    rows = [row for row, name in enumerate(names) if name.casefold() == channel.casefold()]
    if len(rows) == 1:
        return rows[0]
    if rows:
        raise ReplayError(f"{key}: {len(rows)} channels are named '{channel}'. Give its number.")
    if not any(names):
        raise ReplayError(f"{key} names '{channel}', but this stream has no names. Use numbers.")
    raise ReplayError(f"{key} names '{channel}', which is no channel. {suggestion(channel, names)}")
