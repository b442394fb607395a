// Command _gen writes the amd64 assembly of packages kernels and internal/engine/simd. Each function is documented
// there, beside its portable form. This is a module of its own so that avo stays out of Cairn's requirements.
package main

import (
	"flag"

	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/reg"
)

var set = flag.String("set", "distances", "which functions to write: distances or simd")

var sets = map[string][]func(){
	"distances": {distances},
	"simd": {
		prefetch, visit, merges, affine, round, widen, whole, lookUp, atMost, scoreSketches,
		narrowCodes, within, subtract, centredDot, lowest, byteFloats, lowBytes, integerBits, scoreWords,
	},
}

func main() {
	flag.Parse()
	for _, write := range sets[*set] {
		write()
	}
	Generate()
}

// function starts one that keeps none of its pointers.
func function(name, signature string) {
	TEXT(name, NOSPLIT, signature)
	Pragma("noescape")
}

// leave returns from a function that has used wide registers.
func leave() {
	VZEROUPPER()
	RET()
}

// answer is leave with a result.
func answer(result Register) {
	Store(result, ReturnIndex(0))
	leave()
}

// arg loads a pointer or a 64-bit integer argument.
func arg(name string) Register { return Load(Param(name), GP64()) }

func zeroed() GPVirtual {
	r := GP64()
	XORQ(r, r)
	return r
}
