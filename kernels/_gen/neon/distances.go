package main

// block is how many rows are scored together. They share the query's loads and the final sums.
const block = 4

// General registers. The first eight are a kernel's parameters.
const (
	rQuery = iota
	rRows
	rOut
	rIDs
	rLast
	rLimit
	rStride
	rCols
	rDone          // rows
	rNext          // of the query
	rLeft          // elements of each row
	rPlace         // in the list of ids
	rFirstRow      // and the three after it
	rValue    = 19 // R16 to R18 belong to the linker and the system
)

// Vector registers: the query's from V0, scratch from V8, two sums for each row from V16, and a constant.
const (
	scratch  v = 8
	firstSum v = 16
	constant v = 31
)

// family is the arithmetic of one pairing of query and row types.
type family struct {
	// step is how many of a row's elements one turn of the loop takes.
	step int
	// sums is s4 or d2, and floats says whether they are floating-point.
	sums   lanes
	floats bool
	// apart makes each of a row's two sums a result of its own. Otherwise they are added.
	apart bool
	// prepare, which may be nil, runs once. So does scale, on the totals of integers.
	prepare func()
	scale   func(totals v)
	// loadQuery reads a step of the query from rNext, and accumulate one of a row from a general register.
	loadQuery  func()
	accumulate func(row int, sums [2]v)
}

func distances() {
	for _, op := range []string{"L2", "Dot", "L1"} {
		kernel("codes"+op+"NEON", codes(op))
		kernel("floats"+op+"NEON", floats(op))
	}
	for _, op := range []string{"L2", "L1"} {
		kernel("codes"+op+"DotProd", byteCodes(op))
	}
	kernel("nibblesNEON", nibbles(false))
	kernel("nibblesDotProd", nibbles(true))
	for _, op := range []string{"L2", "Dot", "L1", "Cosine"} {
		for _, row := range []string{"F32", "F16", "U8", "I8"} {
			kernel("exact"+row+op+"NEON", exact(op, row))
		}
	}
}

// kernel writes a function that scores the first cols elements of n > 0 listed rows. It returns false
// at an id that is not below limit. A short last block repeats the last row, so that a row's result
// never depends on its place in the list.
func kernel(name string, f family) {
	function(name, "bool", "q *byte", "rows *byte", "out *byte", "ids *uint32", "n int", "limit int", "stride int", "cols int")
	if f.prepare != nil {
		f.prepare()
	}
	line("SUB $1, R%d", rLast)
	line("MOVD ZR, R%d", rDone)
	sums := func(r int) [2]v { return [2]v{firstSum + v(2*r), firstSum + v(2*r+1)} }

	label("block")
	for r := range block {
		place(r)
		line("MOVWU (R%d)(R%d<<2), R%d", rIDs, rPlace, rValue)
		line("CMP R%d, R%d", rLimit, rValue)
		line("BHS refuse")
		line("MADD R%d, R%d, R%d, R%d", rStride, rRows, rValue, rFirstRow+r)
		zero(sums(r)[0])
		zero(sums(r)[1])
	}
	line("MOVD R%d, R%d", rQuery, rNext)
	line("MOVD R%d, R%d", rCols, rLeft)

	label("step")
	f.loadQuery()
	for r := range block {
		f.accumulate(rFirstRow+r, sums(r))
	}
	line("SUBS $%d, R%d", f.step, rLeft)
	line("BGT step")

	if f.apart {
		for r := range block {
			storeApart(r, sums(r))
		}
	} else {
		var totals [block]v
		for r := range totals {
			totals[r] = sums(r)[0]
			f.choose(add, fadd).emit(totals[r], totals[r], sums(r)[1])
		}
		f.store(totals)
	}
	line("ADD $%d, R%d", block, rDone)
	line("CMP R%d, R%d", rLast, rDone)
	line("BLE block")
	line("MOVD $1, R%d", rValue)
	line("MOVB R%d, ret+64(FP)", rValue)
	line("RET")
	label("refuse")
	line("MOVB ZR, ret+64(FP)")
	line("RET")
}

// place sets rPlace to where a block's row is in the list.
func place(r int) {
	line("ADD $%d, R%d, R%d", r, rDone, rPlace)
	if r > 0 {
		line("CMP R%d, R%d", rLast, rPlace)
		line("CSEL GT, R%d, R%d, R%d", rLast, rPlace, rPlace)
	}
}

func (f family) choose(integer, float instruction) instruction {
	if f.floats {
		return float.ofFloats(f.sums)
	}
	return integer.of(f.sums)
}

// storeApart adds up the lanes of a row's two sums of float64, and writes them side by side.
func storeApart(r int, sums [2]v) {
	faddp.ofFloats(d2).emit(sums[0], sums[0], sums[1])
	place(r)
	line("ADD R%d<<4, R%d, R%d", rPlace, rOut, rValue)
	line("VST1 [V%d.D2], (R%d)", sums[0], rValue)
}

// store adds up the lanes of each row, and writes the results.
func (f family) store(t [block]v) {
	pairwise := f.choose(addp, faddp)
	pairwise.emit(t[0], t[0], t[1])
	pairwise.emit(t[2], t[2], t[3])
	if f.sums == s4 {
		pairwise.emit(t[0], t[0], t[2])
	}
	if f.scale != nil {
		f.scale(t[0])
	}
	if !f.floats {
		scvtf.ofFloats(s4).emit(t[0], t[0])
	}
	for r := range block {
		place(r)
		if f.sums == s4 {
			line("VMOV V%d.S[%d], R%d", t[0], r, rValue)
			line("MOVW R%d, (R%d)(R%d<<2)", rValue, rOut, rPlace)
		} else {
			line("VMOV V%d.D[%d], R%d", t[r&^1], r&1, rValue)
			line("MOVD R%d, (R%d)(R%d<<3)", rValue, rOut, rPlace)
		}
	}
}
