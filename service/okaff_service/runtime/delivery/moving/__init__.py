"""Make a stream's state follow its records to another partition, on this worker or another.

1. Before a live batch admits a stream, its partition asks the topic's others: `finder.py`.
2. The one that has the stream reads what it had been sent. Then it takes the state out into a
   `Transfer`, as a change of lineage: `holder.py`.
3. Once that is committed, it offers the transfer until the asker has taken it in, as a change of
   lineage too, and committed. A later change forgets it: `changes.py`.

So at every commit the state is in just one place, and a crash at any step only repeats that step.
`mover.py` carries the questions and offers between partitions.
"""
