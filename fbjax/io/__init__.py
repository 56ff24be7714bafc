"""Reading users' files, and writing trees and tables."""
