package main

// loadQueries reads whole registers of the query into V0 and on.
func loadQueries(n int) {
	for r := range v(n) {
		load(r, rNext, 16)
	}
}

// codes scores int16 queries against uint8 rows, summing in int32.
func codes(op string) family {
	return family{step: 16, sums: s4, loadQuery: func() { loadQueries(2) }, accumulate: func(row int, sums [2]v) {
		load(scratch, row, 16)
		for half := range 2 {
			query, x := v(half), scratch+1+v(half)
			multiply, factor := smlal, x
			switch op {
			case "L2":
				usubw.of(b16).half(half).emit(x, query, scratch)
			case "Dot":
				extend(b16, false).half(half).emit(x, scratch)
				multiply, factor = smlsl, query
			case "L1":
				extend(b16, false).half(half).emit(x, scratch)
				multiply, factor = sabal, query
			}
			for quarter, sum := range sums {
				multiply.of(h8).half(quarter).emit(sum, x, factor)
			}
		}
	}}
}

// byteCodes is codes in a third of the instructions, for a query that fits bytes. Nearly all do, and it
// hands any other to codes.
func byteCodes(op string) family {
	prepare := func() {
		zero(scratch)
		line("MOVD R%d, R%d", rQuery, rNext)
		line("MOVD R%d, R%d", rCols, rLeft)
		label("gather")
		loadQueries(4)
		orr.emit(0, 0, 1)
		orr.emit(2, 2, 3)
		orr.emit(0, 0, 2)
		orr.emit(scratch, scratch, 0)
		line("SUBS $32, R%d", rLeft)
		line("BGT gather")
		line("VMOV V%d.D[0], R%d", scratch, rValue)
		line("VMOV V%d.D[1], R%d", scratch, rPlace)
		line("ORR R%d, R%d", rPlace, rValue)
		line("TST $0xff00ff00ff00ff00, R%d", rValue)
		line("BEQ fits")
		line("JMP ·codes%sNEON(SB)", op)
		label("fits")
		splatByte(constant, 1)
	}
	loadQuery := func() {
		loadQueries(4)
		uzp1.of(b16).emit(0, 0, 1)
		uzp1.of(b16).emit(1, 2, 3)
	}
	return family{step: 32, sums: s4, prepare: prepare, loadQuery: loadQuery, accumulate: func(row int, sums [2]v) {
		for i, sum := range sums {
			x := scratch + v(i)
			load(x, row, 16)
			uabd.of(b16).emit(x, x, v(i))
			udot.emit(sum, x, map[string]v{"L2": x, "L1": constant}[op])
		}
	}}
}

// nibbles sums 4n(n − q) over rows of 4-bit values n, a cache line at a time.
func nibbles(dotProduct bool) family {
	const registers = 4 // in a line
	return family{
		step: 64, sums: s4, prepare: func() { splatByte(constant, 0x0f) }, scale: func(t v) { shl(s4, 2).emit(t, t) },
		loadQuery: func() { loadQueries(2 * registers) },
		accumulate: func(row int, sums [2]v) {
			for i := range v(registers) {
				n, difference, products := [2]v{scratch, scratch + 1}, scratch+2, scratch+3
				load(n[1], row, 16)
				and.emit(n[0], n[1], constant)
				ushr(b16, 4).emit(n[1], n[1])
				for side, sum := range sums {
					sub.of(b16).emit(difference, n[side], i+v(side*registers))
					if dotProduct {
						sdot.emit(sum, n[side], difference)
						continue
					}
					smull.of(b16).emit(products, n[side], difference)
					smlal.of(b16).half(1).emit(products, n[side], difference)
					sadalp.of(h8).emit(sum, products)
				}
			}
		},
	}
}

// addTerm adds what one register of a query and of a row contribute. It may overwrite x.
func addTerm(op string, l lanes, sum, query, x v) {
	switch op {
	case "L2":
		fsub.ofFloats(l).emit(x, x, query)
		fmla.ofFloats(l).emit(sum, x, x)
	case "Dot":
		fmls.ofFloats(l).emit(sum, x, query)
	case "L1":
		fabd.ofFloats(l).emit(x, x, query)
		fadd.ofFloats(l).emit(sum, sum, x)
	}
}

// floats scores float32 queries against float32 rows, summing in float32.
func floats(op string) family {
	return family{step: 8, sums: s4, floats: true, loadQuery: func() { loadQueries(2) }, accumulate: func(row int, sums [2]v) {
		for i, sum := range sums {
			load(scratch+v(i), row, 16)
			addTerm(op, s4, sum, v(i), scratch+v(i))
		}
	}}
}

// exact scores float32 queries against rows of any stored type, in float64.
func exact(op, rowType string) family {
	const step = 4
	widen := func(to, from v) {
		for half := range 2 {
			fcvtl.ofFloats(d2).half(half).emit(to+v(half), from)
		}
	}
	loadQuery := func() {
		load(scratch, rNext, 4*step)
		widen(0, scratch)
	}
	return family{step: step, sums: d2, floats: true, apart: op == "Cosine", loadQuery: loadQuery, accumulate: func(row int, sums [2]v) {
		switch rowType {
		case "F32":
			load(scratch, row, 4*step)
		case "F16":
			load(scratch, row, 2*step)
			fcvtl.ofFloats(s4).emit(scratch, scratch)
		default:
			load(scratch, row, step)
			extend(b16, rowType == "I8").emit(scratch, scratch)
			extend(h8, rowType == "I8").emit(scratch, scratch)
			scvtf.ofFloats(s4).emit(scratch, scratch)
		}
		widen(scratch+1, scratch)
		for i, sum := range sums {
			if x := scratch + 1 + v(i); op == "Cosine" {
				fmla.ofFloats(d2).emit(sums[0], v(i), x)
				fmla.ofFloats(d2).emit(sums[1], x, x)
			} else {
				addTerm(op, d2, sum, v(i), x)
			}
		}
	}}
}
