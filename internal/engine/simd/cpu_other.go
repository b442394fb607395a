//go:build !amd64 && !arm64

package simd

var tierNames = []string{"portable"}

// Supported returns the best tier that this machine runs.
func Supported() Tier { return Portable }

// These are never called, since the only tier is Portable.

func prefetchAsm(*byte, *uint32, int, int, int)                        {}
func scoreWordsAsm(*float32, *int32, *int8, *uint8, int, int)          {}
func scoreSketchesAsm(*float32, *uint8, *uint8, *[2]float32, int, int) {}
