"""Cut samples into chunks that are large enough to be fast, and short enough to be checkpoints.

Sizes climb a fixed ladder, so that a run is cut in the same way each time. The clock only steps in
where a chunk would take too long.
"""

from collections.abc import Iterator
from dataclasses import dataclass

_LONGEST = 15.0  # seconds that a chunk is planned to take: half of the 30 that are promised
_GROWTH = 4
# `placement.work` in a first chunk. One slow core on tensors takes about 5 s for it.
_FIRST_WORK = 2e9
_GPU_SPEED = 16  # over that core, at the least. Each further chunk would repeat all the launches.


@dataclass
class Pacer:
    """Chunks for `workers`, of at most `capacity` samples that each cost `work`."""

    workers: int
    capacity: int
    work: float  # 0 takes `capacity` from the start, and ignores the clock
    on_gpu: bool = False
    seconds_each: float | None = None  # for one sample, in the last chunk that finished

    def chunks(self, numbers: list[int]) -> Iterator[list[int]]:
        """Each chunk is sized only when it is asked for."""
        first_work = _FIRST_WORK * (_GPU_SPEED if self.on_gpu else 1)
        size = int(first_work // self.work) if self.work else self.capacity
        while numbers:
            size = max(min(size, self.capacity), 1)
            # Equal chunks, a whole number of them for each worker.
            rounds = -(-len(numbers) // (size * self.workers))
            even = -(-len(numbers) // (rounds * self.workers))
            for _ in range(self.workers):
                taken = min(even, self._affordable())
                chunk, numbers = numbers[:taken], numbers[taken:]
                if chunk:
                    yield chunk
            if self.seconds_each is not None:
                size = _GROWTH * min(size, self._affordable())

    def record(self, samples: int, seconds: float) -> None:
        self.seconds_each = seconds / samples

    def _affordable(self) -> int:
        if not (self.work and self.seconds_each):
            return self.capacity
        return max(int(_LONGEST / self.seconds_each), 1)
