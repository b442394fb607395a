package arrowio

// Options say how to read a file. The zero value detects everything. Where a file is ambiguous, the
// error names the option that settles it as a command-line flag, shown here in brackets.
type Options struct {
	// Format [--format] is parquet, arrow, npy, fvecs, bvecs, ivecs, fbin, u8bin, i8bin, ibin, json,
	// jsonl, csv or tsv.
	Format string
	// IDColumn [--id-column] names the column of ids. "a,b" makes ids of two, and with "none" the rows are numbered.
	IDColumn string
	// VectorColumn [--vector-column] names the column of vectors, or a run of columns as FIRST..LAST. For patches it may be "none".
	VectorColumn string
	// FirstID [--first-id] is the id of the first row in a file without ids.
	FirstID int64
	// Encoding [--encoding] is the character set of a text file that has no byte-order mark and is not UTF-8, such as windows-1252.
	Encoding string
	// Delimiter [--delimiter] separates CSV cells: one character, "tab" or "space".
	Delimiter string
	// Decimal [--decimal] is the decimal mark in CSV: "." or ",".
	Decimal string
	// Thousands [--thousands] is what separates thousands in CSV: ",", ".", "'" or "space". Without it, such numbers are text.
	Thousands string
	// Header [--header] is "yes" or "no": whether a CSV file names its columns.
	Header string
	// Quoting [--quoting] is how a CSV cell holds a delimiter or a line end: "csv" for double quotes, "backslash" for
	// the escapes of Postgres's COPY and MySQL, or "none".
	Quoting string
	// TextColumns [--text-column] are CSV columns to keep as text even if they look like numbers.
	TextColumns []string

	// Dim is the expected dimension, if known. It helps to find the vector; rows are not held to it.
	Dim int
	// Columns are those of the collection that the rows are for. A file that has them needs no IDColumn or VectorColumn.
	Columns Columns
	// Patches [--patch] makes a patch of every row that is not a delete. It then needs no vector, and a null removes its field.
	Patches bool
	// VectorsOnly ignores ids, fields and deletions, as a file of queries needs.
	VectorsOnly bool
	// Note, if set, is told once of each thing that the user should know, such as a column left out.
	Note func(message string)
}
