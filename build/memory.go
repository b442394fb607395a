package build

// HeapBytes returns about the most that a build of so many rows keeps in the Go heap, beside what
// [Options.Memory] bounds.
func HeapBytes(dim, rows, threads int) int64 {
	const (
		fixed = 4 << 20
		// Choosing an encoding holds three copies of the sample, and then calibration holds its queries.
		sampleCopies, floatBytes = 3, 4
		// perDim is for those queries, in their several forms, or for the axes of a projection.
		perDim = 16 << 10
		// A thread has a leaf of wide rows, and a bit for each row that its walks have seen.
		perThread, perThreadAndDim = 1 << 20, 1 << 10
		// The inverted lists and the sets of rows take a few bytes for each.
		perRow = 3
	)
	sample := sampleCopies * floatBytes * dim * min(rows, sampleSize(dim))
	if rows < minNodes {
		return int64(fixed + sample)
	}
	return int64(fixed + sample + perDim*dim + perRow*rows + threads*(perThread+perThreadAndDim*dim+rows/8))
}
