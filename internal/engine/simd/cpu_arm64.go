package simd

import (
	"runtime"

	"golang.org/x/sys/cpu"
)

// The tiers of arm64.
const (
	NEON Tier = iota + 1
	DotProd
)

var tierNames = []string{"portable", "neon", "dotprod"}

// Supported returns the best tier that this machine runs. Every arm64 processor has NEON, and every Mac's has dot
// products.
func Supported() Tier {
	if cpu.ARM64.HasASIMDDP || runtime.GOOS == "darwin" {
		return DotProd
	}
	return NEON
}

func scoreWordsAsm(dst *float32, bases *int32, words *int8, row *uint8, n, width int) {
	if Active == DotProd {
		scoreWordsDotProd(dst, bases, words, row, n, width)
	} else {
		scoreWordsNEON(dst, bases, words, row, n, width)
	}
}
