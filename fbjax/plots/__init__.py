"""Pictures of trees and plans. They use no global matplotlib state."""
