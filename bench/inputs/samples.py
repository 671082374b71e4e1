"""The sample data that an input is made from, if it is there."""

import sys
from dataclasses import dataclass
from functools import cached_property

from tests.samples.sample_data import MissingSampleError, SampleData

DATA = SampleData()


@dataclass(frozen=True)
class Sample:
    """Files of the sample data, without which an input is simulated.

    Simulated values compress differently and take other branches, so a benchmark says which it had.
    """

    subject: str  # what is made from them, as the start of a sentence
    patterns: tuple[str, ...]  # of the files, the chief one first

    @cached_property
    def is_present(self):
        """Whether all the files are there. If not, the user is told once how to get them."""
        try:
            DATA.require(*self.patterns)
        except MissingSampleError as error:
            print(error, file=sys.stderr)
            return False
        return True

    @property
    def kind(self):
        """A word for the names of kept inputs, so that one kind is never taken for the other."""
        return "real" if self.is_present else "simulated"

    def describe(self):
        """Return a sentence that says which was used."""
        if self.is_present:
            return f"{self.subject}: real, from the sample `{self.patterns[0]}`."
        return f"{self.subject}: **simulated**, for lack of sample data."
