// Package arrowio converts between rows and the forms in which they travel.
//
// [Encode] and [Decode] handle the Kafka message, which is an Arrow IPC stream. A [Reader] streams
// rows from a user's file, and [Export] writes a file that loads as the same rows.
package arrowio
