//go:build !amd64

package simd

const haveAsm = false

func useWideAsm() bool { return false }

// Calls to these are compiled away, since haveAsm is false.

func visitAsm(*uint32, int, *uint32, int, *uint32) int                       { return 0 }
func mergeAsm(*uint64, int, *uint32, *float32, int, float32) int             { return 0 }
func mergeWideAsm(*uint64, int, *uint32, *float32, int, float32) int         { return 0 }
func affineAsm(*float32, *float32, *float64, int, float64, float64, float64) {}
func roundAsm(*int16, *float32, *float32, int, float32, float32, float32)    {}
func widenAsm(*int16, *uint8, int)                                           {}
func wholeAsm(*int16, *float32, int) bool                                    { return false }
func lookUpAsm(*float32, *float32, *float32, *uint16, int, uint32, float32)  {}
func atMostAsm(*float32, float32) uint64                                     { return 0 }

func narrowAsm(*uint8, *int16, int)                                   {}
func withinAsm(*int16, int, int16, int16) bool                        { return false }
func subtractAsm(*int16, *uint8, int, int16, int16, int16)            {}
func centredDotAsm(*uint8, *uint8, int, int16) int32                  { return 0 }
func lowestAsm(*float32, int) int                                     { return 0 }
func floatsAsm(*float32, *uint8, int)                                 {}
func lowBytesAsm(*uint8, *float32, int)                               {}
func integerBitsAsm(*float32, int) (inexact, unsigned, signed uint32) { return 0, 0, 0 }
