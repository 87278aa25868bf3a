"""How often a stream may change its channels, which costs as much as hundreds of readings.

Each change is a debt, counted in the stream's own records, and each of those pays one back. So a
replay agrees, and one record pays no more for holding many readings.
"""

CHANGES_AT_ONCE = 200
RECORDS_A_CHANGE = 200
RECORDS_A_NEW_NAME = 2

# By stream: the records that it owes, and the offset of the last one that counted.
Debts = dict[str, list[int]]


def repay(debts: Debts, stream: str, offset: int) -> None:
    owed, counted = debts[stream]
    if offset == counted:
        return
    if owed > 1:
        debts[stream] = [owed - 1, offset]
    else:
        del debts[stream]


def may_change(debts: Debts, stream: str) -> bool:
    return _owed(debts, stream) <= (CHANGES_AT_ONCE - 1) * RECORDS_A_CHANGE


def charge(debts: Debts, stream: str, offset: int, new_names: int) -> None:
    cost = RECORDS_A_CHANGE + RECORDS_A_NEW_NAME * new_names
    debts[stream] = [_owed(debts, stream) + cost, offset]


def why_refused(stream: str, name: str) -> str:
    return (
        f"stream {stream!r} changes its channels too often, so the new one {name!r} is not watched "
        f"yet: it may now change them once in {RECORDS_A_CHANGE} messages at most. Keep ids and "
        "times out of field names, or set include or split_channels"
    )


def _owed(debts: Debts, stream: str) -> int:
    return debts[stream][0] if stream in debts else 0
