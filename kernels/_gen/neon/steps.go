package main

// The functions here are documented beside their portable forms in internal/engine/simd. All need n > 0.

// prefetch asks for every 64 bytes, which suits Graviton's cache lines and costs little with Apple's of 128.
func prefetch() {
	function("prefetchAsm", "", "rows *byte", "ids *uint32", "n int", "stride int", "length int")
	label("row")
	line("MOVWU.P 4(R1), R5")
	line("MADD R3, R0, R5, R5")
	line("ADD R4, R5, R6")
	line("AND $-64, R5")
	label("line")
	line("PRFM (R5), PLDL1KEEP")
	line("ADD $64, R5")
	line("CMP R6, R5")
	line("BLO line")
	line("SUBS $1, R2")
	line("BGT row")
	line("RET")
}

// scoreWords takes its words in blocks of 32, and each block four dimensions at a time. So a register of sums
// holds four words, and no sum has to be added across lanes.
func scoreWords(dotProduct bool) {
	const registers = 8
	name := map[bool]string{false: "scoreWordsNEON", true: "scoreWordsDotProd"}[dotProduct]
	function(name, "", "dst *float32", "bases *int32", "words *int8", "row *uint8", "n int", "width int")
	label("block")
	for r := range v(registers) {
		zero(firstSum + r)
	}
	line("MOVD R3, R6")
	line("MOVD R5, R7")
	label("step")
	line("VLD1R.P 4(R6), [V0.S4]")
	for r := range v(registers) {
		load(scratch, 2, 16)
		if dotProduct {
			sdot.emit(firstSum+r, scratch, 0)
			continue
		}
		smull.of(b16).emit(scratch+1, scratch, 0)
		smull.of(b16).half(1).emit(scratch+2, scratch, 0)
		addp.of(h8).emit(scratch+1, scratch+1, scratch+2)
		sadalp.of(h8).emit(firstSum+r, scratch+1)
	}
	line("SUBS $4, R7")
	line("BGT step")
	for r := range v(registers) {
		load(scratch, 1, 16)
		shl(s4, 2).emit(firstSum+r, firstSum+r)
		sub.of(s4).emit(scratch, scratch, firstSum+r)
		scvtf.ofFloats(s4).emit(scratch, scratch)
		line("FMOVQ.P F%d, 16(R0)", scratch)
	}
	line("SUBS $%d, R4", 4*registers)
	line("BGT block")
	line("RET")
}

// scoreSketches takes a block in two halves of 16 lanes. It adds bytes in pairs, as 16-bit words, and the odd
// bytes apart. The even bytes' sums are then the difference.
func scoreSketches() {
	const (
		slope, offset, lowHalves v = 0, 1, 2
		low, high, x, y          v = 4, 5, 6, 7
		four, pairs, odd         v = 8, 10, 12 // each is the first of two, one for each half
	)
	function("scoreSketchesAsm", "", "out *float32", "blocks *uint8", "tables *uint8", "line *[2]float32", "n int", "tableBytes int")
	line("VLD2R (R3), [V%d.S4, V%d.S4]", slope, offset)
	splatByte(lowHalves, 0x0f)
	label("block")
	for r := range v(4) {
		zero(pairs + r)
	}
	line("MOVD R2, R6")
	line("MOVD R5, R7")
	label("step")
	for column := range 2 {
		load(low, 6, 16)
		load(high, 6, 16)
		for half := range v(2) {
			load(x, 1, 16)
			ushr(b16, 4).emit(y, x)
			and.emit(x, x, lowHalves)
			tbl.emit(x, low, x)
			tbl.emit(y, high, y)
			if column == 0 {
				add.of(b16).emit(four+half, x, y)
				continue
			}
			add.of(b16).emit(x, x, y)
			add.of(b16).emit(x, x, four+half)
			add.of(h8).emit(pairs+half, pairs+half, x)
			ushr(h8, 8).emit(x, x)
			add.of(h8).emit(odd+half, odd+half, x)
		}
	}
	line("SUBS $64, R7")
	line("BGT step")
	for half := range v(2) {
		shl(h8, 8).emit(x, odd+half)
		sub.of(h8).emit(pairs+half, pairs+half, x)
	}
	line("ADD $128, R1, R6")
	for eighth := range 8 {
		extend(h8, false).half(eighth%2).emit(x, pairs+v(eighth/2))
		scvtf.ofFloats(s4).emit(x, x)
		orr.emit(y, offset, offset)
		fmla.ofFloats(s4).emit(y, x, slope)
		load(low, 1, 16)
		load(high, 6, 16)
		fmla.ofFloats(s4).emit(high, y, low)
		line("FMOVQ.P F%d, 16(R0)", high)
	}
	line("MOVD R6, R1")
	line("SUBS $32, R4")
	line("BGT block")
	line("RET")
}
