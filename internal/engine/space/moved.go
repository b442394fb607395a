package space

// Misses is the earlier name of LossyKinds.
//
//go:fix inline
type Misses = LossyKinds
