"""Play many schedules: `python -m tests.simulation.run COUNT [FIRST_SEED]`.

In those from `FIRST_MOVING_SEED` on, streams move.
"""

import logging
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from tests.simulation.moving import FIRST_MOVING_SEED, MovingSchedule
from tests.simulation.schedule import Schedule


def play(seed):
    """What happened in the schedule. A failure names its seed."""
    logging.disable(logging.ERROR)
    try:
        return (MovingSchedule if seed >= FIRST_MOVING_SEED else Schedule)(seed).play()
    except Exception as error:
        error.add_note(f"Seed {seed}. To repeat it: python -m tests.simulation.run 1 {seed}")
        raise
    finally:
        logging.disable(logging.NOTSET)


def main(count, first_seed=0):
    seeds = range(first_seed, first_seed + count)
    happened = Counter()
    with ProcessPoolExecutor() as pool:
        try:
            for done, more in enumerate(pool.map(play, seeds, chunksize=20), start=1):
                happened += more
                if done % 500 == 0:
                    print(f"{done:,} of {count:,}", file=sys.stderr)
        finally:
            pool.shutdown(cancel_futures=True)
    print(f"{count:,} schedules matched an uninterrupted run.")
    for what, times in happened.most_common():
        print(f"{times:>10,}  {what}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
