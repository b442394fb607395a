package search

import "slices"

// pivotSample is how many values a pivot is chosen from.
const pivotSample = 16

// nthLowest returns the value that sorting would put at place n. It reorders values.
func nthLowest(values []float32, n int) float32 {
	for {
		// Aiming a little past n with a pivot from a sample discards most values at the first pass.
		var sample [pivotSample]float32
		for i := range sample {
			sample[i] = values[i*len(values)/len(sample)]
		}
		slices.Sort(sample[:])
		pivot := sample[min(n*len(sample)/len(values)+1, len(sample)-1)]
		below := 0
		for i, v := range values {
			values[i], values[below] = values[below], v
			if v <= pivot {
				below++
			}
		}
		switch {
		case len(values) <= len(sample) || below == 0 || below == len(values):
			slices.Sort(values)
			return values[n]
		case n < below:
			values = values[:below]
		default:
			values, n = values[below:], n-below
		}
	}
}
