"""Tables, from text, workbooks, Parquet files and DataFrames. All share one set of column rules."""
