"""The exceptions."""


class CairnError(Exception):
    """A failure. `code` is one of the protocol's, such as "timeout", or "denied"."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return self.message


class RowError(CairnError):
    """A row that cannot be stored, at position `row`. No row of the call was sent."""

    def __init__(self, row: int, reason: str) -> None:
        super().__init__("bad_request", f"row {row}: {reason}")
        self.row = row
        self.args = (row, reason)  # pickle calls the class with these


def bad_request(message: str) -> CairnError:
    return CairnError("bad_request", message)
