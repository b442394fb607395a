// Package fields stores the values that rows carry beside their vectors, and finds the rows that
// pass a filter.
//
// [Append] and [Decode] turn one row's fields into bytes and back. A [Set] indexes the fields of a
// snapshot, in place in a mapped file, and a [Tail] those of rows that arrived since. Both answer a
// [Filter] with a [Selection], which can count, test and list the rows that match.
package fields
