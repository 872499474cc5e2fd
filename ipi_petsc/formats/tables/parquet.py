"""A Parquet file, or a folder of them that is partitioned as Hive, Spark and pandas do it."""

from typing import Any

import numpy as np

from ipi_petsc.errors import FormatError
from ipi_petsc.formats.sources import Source
from ipi_petsc.runtime.archive import damage_reported
from ipi_petsc.runtime.memory import require_memory

_BYTES_PER_CELL = 24
_SAMPLED_ROWS = 64


def read_parquet(source: Source) -> Any:
    """As a pandas frame."""
    import pyarrow

    with damage_reported(source.name, "a Parquet file"):
        try:
            return _table(source).to_pandas(use_threads=False)
        except MemoryError:
            raise
        except (pyarrow.ArrowException, AssertionError) as error:
            raise ValueError(error) from error


def _table(source: Source) -> Any:
    """A text that is stored once may stand in millions of rows, so texts stay indices until their size is known."""
    from pyarrow import parquet

    files = parquet.ParquetDataset(source.path).files if source.path.is_dir() else [source.path]
    rows = needed = 0
    texts: set[str] = set()
    for path in files:
        with parquet.ParquetFile(path) as file:
            chunks = _chunks_of(file.metadata)
            cells = _BYTES_PER_CELL * sum(chunk.num_values for chunk in chunks)
            rows += file.metadata.num_rows
            needed += max(cells, sum(chunk.total_uncompressed_size for chunk in chunks))
            require_memory(needed, f"{source.name}, with at least {rows:,} rows,", FormatError)
            texts |= {chunk.path_in_schema for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"}
            # Those that are stored as differences cannot be read as indices, so a sample must tell.
            if differences := {chunk.path_in_schema for chunk in chunks if "DELTA_BYTE_ARRAY" in chunk.encodings}:
                for sample in file.iter_batches(_SAMPLED_ROWS, columns=sorted(differences), use_threads=False):
                    needed += sample.nbytes * file.metadata.num_rows // max(len(sample), 1)
                    break
                require_memory(needed, f"the text in {source.name}", FormatError)
                texts -= differences
    if source.path.is_dir():
        table = parquet.read_table(source.path, read_dictionary=sorted(texts), use_threads=False)
    else:
        with parquet.ParquetFile(source.path, read_dictionary=sorted(texts)) as file:
            table = file.read(use_threads=False)
    expanded = sum(_text_bytes(part) for name in texts & set(table.column_names) for part in table[name].chunks)
    require_memory(expanded, f"the text in {source.name}, written out in its {rows:,} rows,", FormatError)
    return table


def _chunks_of(facts: Any) -> list[Any]:
    groups = map(facts.row_group, range(facts.num_row_groups))
    return [group.column(column) for group in groups for column in range(group.num_columns)]


def _text_bytes(part: Any) -> int:
    from pyarrow import compute, types

    if not types.is_dictionary(part.type):
        return 0
    lengths = compute.binary_length(part.dictionary).to_numpy(zero_copy_only=False).astype(np.int64)
    return int(lengths[part.indices.drop_null().to_numpy()].sum())
