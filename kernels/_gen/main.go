// Command _gen writes the assembly of packages kernels and internal/engine/simd. It is a module of its own
// so that avo stays out of Cairn's requirements.
package main

import (
	"flag"

	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/reg"
)

var set = flag.String("set", "distances", "which functions to write: distances or simd")

func main() {
	flag.Parse()
	if *set == "simd" {
		walkHelpers()
		conversions()
		tables()
		rowSteps()
	} else {
		distances()
	}
	Generate()
}

// arg loads a pointer or a 64-bit integer argument.
func arg(name string) Register { return Load(Param(name), GP64()) }

func zeroed() GPVirtual {
	r := GP64()
	XORQ(r, r)
	return r
}
