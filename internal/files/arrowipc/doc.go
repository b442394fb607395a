// Package arrowipc reads and writes Arrow's IPC formats.
//
// Writing is the Arrow library's. Reading is done here, in place and with every length checked,
// because the library's reader allocates whatever a damaged length asks for, takes a cut-off stream
// for a whole one, and must hold a whole record batch in memory however large it is.
package arrowipc
