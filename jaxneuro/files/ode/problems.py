"""What is wrong with a file, or worth a warning, and on which line."""


class Problem(Exception):
    """Something on one line that cannot be read. The caller knows the file."""

    def __init__(self, line: int, message: str) -> None:
        super().__init__(message)
        self.line, self.message = line, message


class Notes(dict[tuple[int, str], None]):
    """Warnings by line, each once."""

    def add(self, line: int, message: str) -> None:
        self[line, message] = None


class Included(int):
    """The number of a line in an included file. A message names the file with it."""

    file: str

    def __new__(cls, number: int, file: str) -> "Included":
        line = super().__new__(cls, number)
        line.file = file
        return line

    def __str__(self) -> str:
        return f"{int(self)} of {self.file}"

    def __format__(self, spec: str) -> str:
        return str(self)
