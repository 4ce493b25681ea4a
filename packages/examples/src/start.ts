// `npm start` runs a small service. With any argument, it follows a file or a URL instead.
await import(process.argv.length > 2 ? "./follow.ts" : "./service.ts")
