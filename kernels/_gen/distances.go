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

// half is a register of half the tier's width.
func (t tier) half() VecVirtual {
	if t.wide {
		return YMM()
	}
	return XMM()
}

func (t tier) bytes() int {
	if t.wide {
		return 64
	}
	return 32
}

// family is the arithmetic of one pairing of query and row types.
type family interface {
	// shape gives the sizes of a query's and a row's elements, the elements in a register, and the
	// registers in one step of the loop.
	shape() (query, row, lanes, unroll int)
	prepare(op string)
	loadQuery(Mem) VecVirtual
	// accumulate adds to a row's sum. Cosine also sums the row's squares.
	accumulate(op string, q VecVirtual, row Mem, sum, squares VecVirtual)
	// finish adds up each row's lanes and stores result r at out(r, size). Any sums of squares follow the others.
	finish(op string, sums []VecVirtual, out func(r int, size uint8) Mem)
}

func distances() {
	avx2, avx512 := tier{name: "AVX2"}, tier{name: "AVX512", wide: true}
	integerTiers := []tier{avx2, avx512, {name: "VNNI", wide: true, vnni: true}}
	for _, t := range integerTiers {
		kernel("nibbles", "", t, &nibbles{tier: t})
	}
	for _, op := range []string{"L2", "Dot", "L1"} {
		for _, t := range integerTiers {
			kernel("codes", op, t, &codes{tier: t})
		}
		for _, t := range []tier{avx2, avx512} {
			kernel("floats", op, t, &floats{tier: t})
		}
	}
	for _, op := range []string{"L2", "Dot", "L1", "Cosine"} {
		for _, t := range []tier{avx2, avx512} {
			for _, row := range []string{"F32", "F16", "U8", "I8"} {
				kernel("exact"+row, op, t, &exact{tier: t, row: row})
			}
		}
	}
}

// kernel writes a function that scores the first cols elements of n > 0 listed rows. It returns false
// at an id that is not below limit. A short last block repeats the last row, so that a row's result
// never depends on its place in the list.
func kernel(prefix, op string, t tier, f family) {
	TEXT(prefix+op+t.name, NOSPLIT, "func(q, rows, out *byte, ids *uint32, n, limit, stride, cols int) bool")
	Pragma("noescape")
	q, rows, out, ids, last := arg("q"), arg("rows"), arg("out"), arg("ids"), arg("n")
	cols := arg("cols")
	limit, _ := Param("limit").Resolve()
	stride, _ := Param("stride").Resolve()
	DECQ(last)
	f.prepare(op)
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
	querySize, rowSize, lanes, unroll := f.shape()
	for u := range unroll {
		query := f.loadQuery(Mem{Base: q, Index: col, Scale: uint8(querySize), Disp: u * lanes * querySize})
		for r := range block {
			f.accumulate(op, query, Mem{Base: row[r], Index: col, Scale: uint8(rowSize), Disp: u * lanes * rowSize}, sums[r], sums[block+r])
		}
	}
	ADDQ(U8(lanes*unroll), col)
	CMPQ(col, cols)
	JLT(LabelRef("step"))

	f.finish(op, sums, func(r int, size uint8) Mem { return Mem{Base: out, Index: place(r), Scale: size} })
	ADDQ(U8(block), i)
	CMPQ(i, last)
	JLE(LabelRef("block"))
	answer(1)
	Label("refuse")
	answer(0)
}

func answer(ok uint8) {
	r := GP8()
	MOVB(U8(ok), r)
	Store(r, ReturnIndex(0))
	VZEROUPPER()
	RET()
}
