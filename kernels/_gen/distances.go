package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

// block is how many rows are scored together. They share the query's loads and the final sums.
const block = 4

type tier struct {
	name       string
	wide, vnni bool
}

func (t tier) vector() VecVirtual {
	if t.wide {
		return ZMM()
	}
	return YMM()
}

func (t tier) bytes() int {
	if t.wide {
		return 64
	}
	return 32
}

// family is the arithmetic of one pairing of query and row types. Making one writes the code that loads its constants.
type family struct {
	// The bytes in an element of a query and of a row, the elements in a register, and the registers in a step of the loop.
	querySize, rowSize, lanes, unroll int

	loadQuery func(Mem) VecVirtual
	// accumulate adds to a row's sum. Cosine also sums the row's squares.
	accumulate func(q VecVirtual, row Mem, sum, squares VecVirtual)
	// finish adds up each row's lanes, and stores the totals. Any sums of squares follow the other sums.
	finish func(sums []VecVirtual, out results)
}

// results returns where the result of a block's row r goes, given its size.
type results func(r int, size uint8) Mem

func distances() {
	avx2, avx512 := tier{name: "AVX2"}, tier{name: "AVX512", wide: true}
	integerTiers := []tier{avx2, avx512, {name: "VNNI", wide: true, vnni: true}}
	for _, t := range integerTiers {
		kernel("nibbles", "", t, nibbles)
	}
	for _, op := range []string{"L2", "Dot", "L1"} {
		for _, t := range integerTiers {
			kernel("codes", op, t, codes)
		}
		for _, t := range []tier{avx2, avx512} {
			kernel("floats", op, t, floats)
		}
	}
	for _, op := range []string{"L2", "Dot", "L1", "Cosine"} {
		for _, t := range []tier{avx2, avx512} {
			for _, row := range []string{"F32", "F16", "U8", "I8"} {
				kernel("exact"+row, op, t, func(op string, t tier) family { return exact(op, t, row) })
			}
		}
	}
}

// kernel writes a function that scores the first cols elements of n > 0 listed rows. It returns false
// at an id that is not below limit. A short last block repeats the last row, so that a row's result
// never depends on its place in the list.
func kernel(prefix, op string, t tier, newFamily func(op string, t tier) family) {
	function(prefix+op+t.name, "func(q, rows, out *byte, ids *uint32, n, limit, stride, cols int) bool")
	q, rows, out, ids, last := arg("q"), arg("rows"), arg("out"), arg("ids"), arg("n")
	cols := arg("cols")
	limit, _ := Param("limit").Resolve()
	stride, _ := Param("stride").Resolve()
	DECQ(last)
	f := newFamily(op, t)
	i := zeroed()
	place := func(r int) Register {
		p := GP64()
		LEAQ(Mem{Base: i, Disp: r}, p)
		if r > 0 {
			CMPQ(p, last)
			CMOVQGT(last, p)
		}
		return p
	}

	Label("block")
	row, sums := make([]GPVirtual, block), make([]VecVirtual, 2*block)
	for r := range block {
		row[r], sums[r] = GP64(), t.vector()
		MOVL(Mem{Base: ids, Index: place(r), Scale: 4}, row[r].As32())
		CMPQ(row[r], limit.Addr)
		JAE(LabelRef("refuse"))
		IMULQ(stride.Addr, row[r])
		ADDQ(rows, row[r])
		VXORPS(sums[r], sums[r], sums[r])
		if op == "Cosine" {
			sums[block+r] = t.vector()
			VMOVAPS(sums[r], sums[block+r])
		}
	}
	col := zeroed()

	Label("step")
	for u := range f.unroll {
		query := f.loadQuery(Mem{Base: q, Index: col, Scale: uint8(f.querySize), Disp: u * f.lanes * f.querySize})
		for r := range block {
			f.accumulate(query, Mem{Base: row[r], Index: col, Scale: uint8(f.rowSize), Disp: u * f.lanes * f.rowSize}, sums[r], sums[block+r])
		}
	}
	repeat("step", col, f.lanes*f.unroll, cols)

	f.finish(sums, func(r int, size uint8) Mem { return Mem{Base: out, Index: place(r), Scale: size} })
	ADDQ(U8(block), i)
	CMPQ(i, last)
	JLE(LabelRef("block"))
	answer(constant(1))
	Label("refuse")
	answer(constant(0))
}

func constant(value uint8) Register {
	r := GP8()
	MOVB(U8(value), r)
	return r
}
